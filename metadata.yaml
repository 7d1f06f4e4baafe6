# Draft entry for the MDAKit registry. The empty fields need a public home and the accounts of its maintainers.
project_name: mdlangevin
authors:
  - The mdlangevin developers
maintainers: []
description: >-
  Free energy, friction, memory kernel and rate along a collective variable, with error bars and a verdict, from short
  molecular dynamics runs shot from a barrier top.
keywords:
  - Langevin equation
  - free energy
  - memory kernel
  - reaction rates
  - transition path sampling
license: MIT
project_home:
documentation_home:
documentation_type: UserGuide + API
src_install:
  - pip install .
import_name: mdlangevin
python_requires: ">=3.11"
mdanalysis_requires: ">=2.8"
run_tests:
  - python -m pytest
test_dependencies:
  - pip install ".[test]"
development_status: Beta
