# First, since a lease must stop the removal before anything is gone.
- name: Stop and remove the agents
  aoi_agents:
    names: []
    force: "{{ aoi_force }}"

- name: Remove the udev rule
  ansible.builtin.file:
    path: "{{ aoi_udev_rule }}"
    state: absent

- name: Remove the kernel's limits for the radios
  aoi_sysctls:
    least: {}

- name: Remove the user aoi-testbed
  ansible.builtin.user:
    name: "{{ aoi_user }}"
    state: absent
