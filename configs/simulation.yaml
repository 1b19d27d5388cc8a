# The paper's simulation study: python examples/simulation.py configs/simulation.yaml
seed: 1
replicates: 1000
sizes: [100, 1000, 5000]
log_bounds: [4, 2, 0.5] # b censors at [exp(-b), exp(b)]; the uncensored fit is always made too
output: runs/simulation
