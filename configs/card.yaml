# What does one more year of school add to wages? Men who grew up near a four-year college stayed
# in school longer (Card, 1995). To use two-year colleges too, add
# --data.instrument "[nearc2, nearc4]" --model.instrument_type general
data:
  dataset: card
  outcome: lwage
  treatment: educ
  instrument: nearc4
  covariates: [exper, black, smsa, south]
  controls: [expersq, smsa66, reg662, reg663, reg664, reg665, reg666, reg667, reg668, reg669]
  labels:
    lwage: log wage
    educ: years of school
    nearc4: a four-year college nearby
    nearc2: a two-year college nearby
    exper: years of work
    smsa: lives in a city
model:
  treatment_type: dose
  random_state: 0
output: runs/card
