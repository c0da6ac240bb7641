# Age against load. One source sends over a link that carries half a packet a slot. Behind a FIFO
# queue, generating more often helps only until the packets start to wait for each other.
slots: 1_000_000
warmup: 10_000
runs: 4
policies: [randomized]  # the source is granted in every slot, so any policy gives the same
network:
  sources: 1
  channels: 1
  uplink_reliability: 0.5
  generation: {bernoulli: 0.25}
sweep:
  network.generation.bernoulli: [0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.425, 0.45, 0.47]
  network.queue: [freshest, fifo, {fifo: 2}, none]
