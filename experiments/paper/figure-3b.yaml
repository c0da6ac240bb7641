# Figure 3b of Zhao and Kadota: Bernoulli generation, with mean periods from 3 to 30 slots.
name: figure-3b
slots: 1_000_000
runs: 10
policies: [mw-e, mw-enf, mw-f, mw-s, randomized]
network:
  sources: 8
  channels: 2
  priority: [4, 3, 2, 1, 5, 4, 1, 2]
  uplink_reliability: [1/8, 2/8, 3/8, 4/8, 5/8, 6/8, 7/8, 8/8]
  downlink_reliability: 0.8
  delay: 5 # slots; acknowledgements take as long again
sweep:
  network.generation:
    - {bernoulli: 1/3}
    - {bernoulli: 1/6}
    - {bernoulli: 1/9}
    - {bernoulli: 1/12}
    - {bernoulli: 1/15}
    - {bernoulli: 1/18}
    - {bernoulli: 1/21}
    - {bernoulli: 1/24}
    - {bernoulli: 1/27}
    - {bernoulli: 1/30}
