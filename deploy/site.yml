- name: Deploy aoi-testbed agents
  hosts: aoi_hosts
  become: true
  gather_facts: false
  strategy: free  # a slow host holds up no other
  roles:
    - aoi_agent
