aoi_state: present
aoi_link: radio
aoi_wheelhouse: ""
aoi_force: false
