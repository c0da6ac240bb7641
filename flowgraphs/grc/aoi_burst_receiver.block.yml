id: aoi_burst_receiver
label: AoI Burst Receiver
category: '[AoI Testbed]'
flags: [python]

parameters:
- id: channels
  label: Subchannels (K)
  dtype: int
  default: '2'
- id: payload_bytes
  label: Payload bytes
  dtype: int
  default: '20'
- id: slot_samples
  label: Samples per slot
  dtype: int
  default: '2000'
- id: delay
  label: Delay (slots)
  dtype: int
  default: '0'

inputs:
- domain: stream
  dtype: complex
outputs:
- domain: message
  id: frames
  optional: true

asserts:
- ${ slot_samples >= 1 }
- ${ delay >= 0 }

templates:
  imports: from flowgraphs import companion
  make: |-
    companion.BurstReceiver(
        companion.Plan(${channels}, ${payload_bytes}), ${slot_samples}, ${delay})

documentation: |-
  Separates the subchannels and decodes them. A delay line holds each frame for Delay slots,
  counted in samples, and then gives it as a PDU.

file_format: 1
