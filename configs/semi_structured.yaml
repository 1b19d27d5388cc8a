# Coefficients for sex and income, adjusted for the other features by a network.
seed_everything: 0
data:
  data: nhanes # or the path of your own table
  outcome: mercury
  features: [age, sex, ethnicity, income_ratio, bmi]
model:
  hidden: [32, 32]
  linear: [sex, income_ratio]
  bounds: [0.2, null] # results under the detection limit are recorded as 0.2
  lr: 0.01
  decay_steps: 600
trainer:
  max_epochs: 30
  default_root_dir: runs/semi_structured
