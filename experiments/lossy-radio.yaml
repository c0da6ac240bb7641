# The quickstart's network on modems that lose a third of their packets. Give --backend gnuradio:
# the simulation ignores `radio`, and learns of these losses only through `calibrate`.
name: lossy-radio
slots: 4000
runs: 5
policies: [mw-e, randomized]
network:
  sources: 8
  channels: 2
  priority: [4, 3, 2, 1, 5, 4, 1, 2]
  uplink_reliability: [1/8, 2/8, 3/8, 4/8, 5/8, 6/8, 7/8, 8/8] # erasures, on top of the radio's
  downlink_reliability: 0.8
  delay: 5
  generation: {uniform: [2, 4]}
radio:
  snr_db: 12.4 # Eb/N0
