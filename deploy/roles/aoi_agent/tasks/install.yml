- name: Check the variables
  ansible.builtin.assert:
    that:
      - aoi_wheel is defined and aoi_lab_file is defined and aoi_keys is defined
      - aoi_agents | default([]) | length > 0
    fail_msg: Set aoi_wheel, aoi_lab_file, aoi_keys and aoi_agents, as in inventory.example.yml.
    quiet: true

# Asking dpkg first lets a host that has everything do without a package mirror.
- name: Look at the host
  aoi_host:
    packages: "{{ aoi_packages[aoi_link] }}"
  register: aoi_found

- name: Install the system packages
  ansible.builtin.apt:
    name: "{{ aoi_found.missing }}"
    install_recommends: false
    update_cache: true
    update_cache_retries: 2
    lock_timeout: 300
  when: aoi_found.missing | length > 0 and not ansible_check_mode

- name: Create the group plugdev
  ansible.builtin.group:
    name: plugdev
    system: true
  when: not aoi_found.has_plugdev

- name: Create the user aoi-testbed
  ansible.builtin.user:
    name: "{{ aoi_user }}"
    system: true
    home: /nonexistent
    create_home: false
    shell: /usr/sbin/nologin

- name: Install the udev rule
  ansible.builtin.blockinfile:  # one round trip, where `copy` takes several
    path: "{{ aoi_udev_rule }}"
    block: "{{ aoi_udev_rules }}"
    create: true
    mode: "0644"
  register: aoi_rule

- name: Apply the udev rule to attached radios
  ansible.builtin.shell: >-
    [ ! -S /run/udev/control ] || { udevadm control --reload &&
    for vendor in {{ aoi_usb_vendors | join(' ') }}; do
    udevadm trigger --settle --subsystem-match=usb --attr-match=idVendor=$vendor || exit; done; }
  when: aoi_rule is changed and not ansible_check_mode

- name: Fetch the radios' images
  aoi_downloads:
    commands: "{{ aoi_downloads }}"
  when: aoi_downloads | length > 0

- name: Set the kernel's limits for the radios
  aoi_sysctls:
    least: "{{ aoi_sysctls }}"
  when: aoi_sysctls | length > 0 or aoi_found.has_sysctls

- name: Install aoi-testbed and its libraries
  aoi_release:
    wheel: "{{ aoi_wheel }}"
    wheelhouse: "{{ aoi_wheelhouse }}"
    link: "{{ aoi_link }}"
    drivers: "{{ aoi_drivers }}"
    force: "{{ aoi_force }}"
  register: aoi_installed

- name: Configure and start the agents
  aoi_agents:
    names: "{{ aoi_agents }}"
    lab_file: "{{ aoi_lab_file }}"
    keys: "{{ aoi_keys }}"
    unit: "{{ lookup('ansible.builtin.template', 'aoi-agent@.service.j2') }}"
    release: "{{ aoi_installed.release }}"
    user: "{{ aoi_user }}"
    force: "{{ aoi_force }}"
