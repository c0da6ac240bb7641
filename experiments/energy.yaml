# The paper's network with a price on each grant. mw-penalty leaves a channel idle when a grant is
# not worth it, and the report draws the age against the transmissions in a slot.
slots: 200_000
warmup: 1000
runs: 4
policies: [mw-e, mw-penalty]
network:
  sources: 8
  channels: 2
  priority: [4, 3, 2, 1, 5, 4, 1, 2]
  uplink_reliability: [1/8, 2/8, 3/8, 4/8, 5/8, 6/8, 7/8, 8/8]
  downlink_reliability: 0.8
  delay: 5
  generation: {uniform: [2, 4]}
sweep:
  network.transmission_cost: [0, 60, 100, 150, 240, 400, 700, 1200]
