aoi_user: aoi-testbed
aoi_udev_rule: /etc/udev/rules.d/91-aoi-testbed.rules

# These names are the same on Debian 12 and 13 and Ubuntu 22.04 and 24.04.
# libiio-utils brings libiio itself, whose package is named after its ABI.
aoi_packages:
  simulated: [python3-venv]
  gnuradio: [python3-venv, gnuradio]
  radio: [python3-venv, gnuradio, libiio-utils, udev]
