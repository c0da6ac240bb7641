# Three agents on this machine, over simulated links. Start each with
#   aoi-testbed agent --lab experiments/labs/loopback.yaml --name NAME
agents:
  sources: {roles: [source]}
  base: {roles: [base]}
  destinations: {roles: [destination]}
