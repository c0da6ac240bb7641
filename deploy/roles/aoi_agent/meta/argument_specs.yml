argument_specs:
  main:
    short_description: Install, upgrade or remove the aoi-testbed agents of a host
    options:
      aoi_state:
        description: With absent, no other variable is needed.
        choices: [present, absent]
        default: present
      aoi_agents:
        description: The names of this host's agents in the lab file. Any others are removed.
        type: list
        elements: str
      aoi_lab_file:
        description: The lab file, on the controller.
      aoi_keys:
        description: The key folder, on the controller. Empty for a lab on loopback with no keys.
      aoi_wheel:
        description: The wheel of aoi-testbed, on the controller.
      aoi_link:
        description: The lab's link, which decides whether GNU Radio and the radios' packages are installed.
        choices: [simulated, gnuradio, radio]
        default: radio
      aoi_drivers:
        description: The kinds of radio on this host, whose libraries a new release must load.
        type: list
        elements: str
      aoi_radio_packages:
        description: The system packages that those kinds need. By default, a Pluto's.
        type: list
        elements: str
      aoi_udev_rules:
        description: The udev rules that let the group plugdev open them. By default, a Pluto's.
      aoi_sysctls:
        description: The least values of kernel settings that they need, such as net.core.rmem_max.
        type: dict
        default: {}
      aoi_downloads:
        description: Files that they need and no package has, each with the command that fetches it.
        type: dict
        default: {}
      aoi_wheelhouse:
        description: A folder of wheels on the controller, for hosts that reach no package index.
        default: ""
      aoi_force:
        description: Restart or remove agents even while a controller holds them.
        type: bool
        default: false
