# Replays a recording of one link, 1 for each slot that delivered, beside independent losses at
# the same rate. This recording is made up; `aoi-testbed calibrate` makes real ones.
slots: 200_000
runs: 4
policies: [mw-e]
network:
  sources: 4
  channels: 1
  uplink_reliability: 0.9
  generation: {periodic: 1}
sweep:
  network.downlink_reliability: [0.75, {replay: outages.txt}]
