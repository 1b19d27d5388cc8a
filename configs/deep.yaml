# The ensemble of networks that DeepCPMRegressor fits. It is the most accurate model for a table.
seed_everything: 0
data:
  data: nhanes # or the path of your own table
  outcome: mercury
  features: [age, sex, ethnicity, income_ratio, bmi]
  validation_fraction: 0 # each network holds out rows of its own
model:
  ensemble: true
  bounds: [0.28, null] # the detection limit: a density needs the true one
trainer:
  max_epochs: 20 # the whole schedule; it may stop sooner
  default_root_dir: runs/deep
