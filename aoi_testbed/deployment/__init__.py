"""Puts a lab's agents on their hosts, by way of the Ansible role in deploy/."""
