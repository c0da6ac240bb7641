# A first run on radios, one minute long. It needs --lab: see docs/bring-up.md.
name: over-the-air
slots: 600
slot_duration: 100ms # `aoi-testbed doctor` says how short your radios allow
policies: [mw-e]
network:
  sources: 4
  channels: 2
  priority: [4, 3, 2, 1]
  # Seeded erasures, imposed on top of whatever the radios themselves lose.
  uplink_reliability: 0.8
  downlink_reliability: 0.9
  delay: 2
  generation: {uniform: [2, 4]}
