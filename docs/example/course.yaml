data:
  path: course.csv              # beside this config
  outcome: pay_after
  treatment: course
  instrument: lottery
  covariates: [age, school, sector]
  controls: [pay_before]
  strata: site                  # each site held its own lottery
  cluster: household            # a household won or lost together
  id: person                    # copied to effects.csv
  categorical: [sector]         # its numbers are names, not amounts
  missing_values: [-99]
  drop_missing: true            # leave out, and count, rows with no outcome
  labels:                       # for the summary and the report
    pay_after: yearly pay (€)
    course: the course
    lottery: the lottery
    school: years of school
model:
  treated_value: attended       # the label that means treated
  better: higher                # or lower, as for a death or a debt
cost: 1500                      # of a place, in the outcome's units
output: runs/course
