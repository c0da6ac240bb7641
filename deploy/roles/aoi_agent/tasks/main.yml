- name: Install
  ansible.builtin.import_tasks: install.yml
  when: aoi_state == 'present'

- name: Remove
  ansible.builtin.import_tasks: remove.yml
  when: aoi_state == 'absent'
