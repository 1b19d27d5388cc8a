# A network sets the shift and the scale of a smooth transformation.
seed_everything: 0
data:
  data: nhanes # or the path of your own table
  outcome: mercury
  features: [age, sex, ethnicity, income_ratio, bmi]
model:
  hidden: [64, 64]
  head: smooth
  conditioning: scale
  bounds: [0.28, null] # the detection limit: a density needs the true one
  dropout: 0.1
  lr: 0.005
  decay_steps: 600
trainer:
  max_epochs: 30
  default_root_dir: runs/deep
