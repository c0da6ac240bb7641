id: aoi_virtual_channel
label: AoI Virtual Channel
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
- id: direction
  label: Direction
  dtype: enum
  default: uplink
  options: [uplink, downlink]
- id: slot_samples
  label: Samples per slot
  dtype: int
  default: '2000'
- id: seed
  label: Seed
  dtype: int
  default: '1'
- id: radio
  label: Radio
  dtype: raw
  default: '{"snr_db": 25}'

inputs:
- domain: stream
  dtype: complex
  multiplicity: ${ channels }
outputs:
- domain: stream
  dtype: complex

asserts:
- ${ channels >= 1 }

templates:
  imports: from flowgraphs import companion
  make: |-
    companion.Channel(
        companion.Plan(${channels}, ${payload_bytes}), '${direction}', ${slot_samples}, ${seed}, ${radio})

documentation: |-
  Sums one burst from each input into a slot of received samples.
  Radio is a dict with the keys of an experiment's radio section.

file_format: 1
