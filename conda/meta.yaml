# Builds the checkout that holds this folder:  conda build --override-channels -c conda-forge conda
# tests/runtime/test_packaging.py keeps it in step with pyproject.toml.
{% set found = load_file_regex(load_file="../mdlangevin/_version.py", regex_pattern='"(.+)"', from_recipe_dir=True) %}

package:
  name: mdlangevin
  version: "{{ found.group(1) }}"

source:
  path: ..

build:
  noarch: python
  number: 0
  script: "{{ PYTHON }} -m pip install . --no-deps --no-build-isolation"
  entry_points:
    - mdlangevin = mdlangevin.cli:main

requirements:
  host:
    - python >=3.11
    - pip
    - setuptools >=77
  run:
    - python >=3.11
    - mdanalysis >=2.8
    - numpy >=1.26
    - scipy >=1.12
    - numba >=0.60,<0.69
    - matplotlib-base >=3.8
    - jinja2 >=3.1
    - tqdm >=4.66
    - threadpoolctl >=3.2
    - joblib >=1.3
    - psutil >=5.9.8
    - cloudpickle >=3

test:
  commands:
    - mdlangevin --help
    - python -c "import mdlangevin as ml; [getattr(ml, name) for name in ml.__all__]"

about:
  summary: Free energy, friction, memory and rates from short molecular dynamics runs
  license: MIT
  license_file: LICENSE
