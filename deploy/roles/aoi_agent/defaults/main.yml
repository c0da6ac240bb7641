aoi_state: present
aoi_link: radio
# These three are for Plutos. `aoi-testbed deploy` sets them from each host's kinds of radio.
aoi_drivers: [pluto]
aoi_radio_packages: [libiio-utils]
aoi_udev_rules: "{{ lookup('ansible.builtin.file', 'pluto.rules') }}"
aoi_sysctls: {}
aoi_downloads: {}
aoi_wheelhouse: ""
aoi_force: false
