galaxy_info:
  role_name: aoi_agent
  description: Installs aoi-testbed agents as systemd services
  min_ansible_version: "2.16"
  platforms:
    - {name: Debian, versions: [bookworm, trixie]}
    - {name: Ubuntu, versions: [jammy, noble]}
dependencies: []
