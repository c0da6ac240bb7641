id: aoi_burst_modulator
label: AoI Burst Modulator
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
- id: subchannel
  label: Subchannel
  dtype: int
  default: '0'

inputs:
- domain: stream
  dtype: byte
outputs:
- domain: stream
  dtype: complex

asserts:
- ${ 0 <= subchannel < channels }

templates:
  imports: from flowgraphs import companion
  make: |-
    companion.BurstModulator(
        companion.Plan(${channels}, ${payload_bytes}), ${subchannel})

documentation: |-
  Turns each encoded frame into a GMSK burst of amplitude 1 on one subchannel.

file_format: 1
