- name: Choose between installing and removing
  ansible.builtin.include_tasks:
    file: "{{ 'remove' if aoi_state == 'absent' else 'install' }}.yml"
