# Does a third child keep a mother from working? Parents whose first two children have the same
# sex more often have a third. docs/config.md says where to get the file; name it with --data.path.
data:
  path: ../../shared/data/angrist_evans_1980.csv.xz
  outcome: twoa.workedm
  treatment: {column: twoa.kidcount, above: 2}
  instrument: twoa.samesex
  covariates: [twoa.agem, twoa.agefstm, twoa.educm, twoa.hispm, twoa.incomed]
model:
  random_state: 0
output: runs/angrist_evans
