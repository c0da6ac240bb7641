# Source 1 carries the readings of sensor.py, and competes with three modelled sources.
# It needs agents: run it with --backend gnuradio or --backend agents.
name: live-sensor
slots: 400
slot_duration: 50ms
network:
  sources: 4
  channels: 2
  uplink_reliability: 0.8
  downlink_reliability: 0.9
  delay: 2
  generation: {bernoulli: 0.25} # for source 1, only what the scheduler assumes: 5 a second
radio:
  payload_bytes: 24 # 12 for sequence number and timestamp, and 12 for a reading
traffic:
  1: {listen: 9001, deliver: 9101} # UDP ports on 127.0.0.1
