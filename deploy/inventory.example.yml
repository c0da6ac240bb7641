# For using the role by itself. docs/deploy.md describes the variables.
aoi_hosts:
  vars:
    aoi_wheel: "{{ inventory_dir }}/dist/aoi_testbed-0.1.0-py3-none-any.whl"
    aoi_lab_file: "{{ inventory_dir }}/lab.yaml"
    aoi_keys: "{{ inventory_dir }}/keys"
    aoi_link: radio
  hosts:
    bench.example.org:
      ansible_user: lab
      aoi_agents: [base, nodes]
