id: aoi_frame_source
label: AoI Frame Source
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
- id: source
  label: Source
  dtype: int
  default: '1'
- id: slots
  label: Slots
  dtype: int
  default: '20'
- id: payload
  label: Payload
  dtype: string
  default: hello

outputs:
- domain: stream
  dtype: byte

asserts:
- ${ source >= 1 }
- ${ len(payload.encode()) <= payload_bytes }

templates:
  imports: from flowgraphs import companion
  make: |-
    companion.FrameSource(
        companion.Plan(${channels}, ${payload_bytes}), ${source}, ${slots}, ${payload})

documentation: |-
  One encoded frame for each slot: preamble, header, payload and CRC.

file_format: 1
