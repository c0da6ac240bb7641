# Four applications share one channel, and each is hurt by old data in its own way.
slots: 200_000
warmup: 1000
runs: 10
policies: [mw-penalty, mw-e, whittle, round-robin]
network:
  sources: 4
  channels: 1
  penalty:
    - {control: {a: 1.1, noise: 1}} # an unstable plant: the variance of its estimation error
    - {above: 8} # an alarm: 1 in each slot in which its data is over 8 slots old
    - {power: 2} # a tracker
    - log # a dashboard
  priority: [1, 100, 0.2, 5]
  uplink_reliability: [0.9, 0.8, 0.7, 0.9]
  downlink_reliability: 0.95
  delay: 1
  generation: {uniform: [1, 3]}
