# For using the role by itself. docs/deploy.md describes the variables.
aoi_hosts:
  vars:
    aoi_wheel: "{{ lookup('fileglob', inventory_dir ~ '/dist/aoi_testbed-*.whl') }}"
    aoi_lab_file: "{{ inventory_dir }}/lab.yaml"
    aoi_keys: "{{ inventory_dir }}/keys"
    aoi_link: radio
  hosts:
    bench.example.org:
      ansible_user: lab
      aoi_agents: [base, nodes]
