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
        description: The lab's link, which decides whether GNU Radio and libiio are installed.
        choices: [simulated, gnuradio, radio]
        default: radio
      aoi_wheelhouse:
        description: A folder of wheels on the controller, for hosts that reach no package index.
        default: ""
      aoi_force:
        description: Restart or remove agents even while a controller holds them.
        type: bool
        default: false
