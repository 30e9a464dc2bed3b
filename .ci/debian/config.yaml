# The settings of the oncegate service. An upgrade leaves your changes alone.
# Start with the guide for your job in /usr/share/doc/oncegate/docs/README.md. config.example.yaml there explains every key.
#
#   sudoedit /etc/oncegate/secret
#   sudo -u oncegate oncegate check --config /etc/oncegate/config.yaml
#   sudo systemctl enable --now oncegate

# This file holds the key that your application signs with, such as Django's SECRET_KEY. You must create it.
secret_file: /etc/oncegate/secret

state_dir: /var/lib/oncegate

# Where the uses of links are recorded. Without this line, it is a SQLite file in state_dir.
# store: redis://localhost:6379/0

# With this line, oncegate logs who used each link, for oncegate report. That is personal data.
# /etc/logrotate.d/oncegate keeps it for 30 days.
# audit_log: /var/log/oncegate/audit.jsonl

# With this line, oncegate is a proxy on 127.0.0.1:8080 for the application at this address.
# upstream: http://127.0.0.1:8000

# One policy for each kind of link. Without any, a token is required on every path.
# policies:
#   reset: {salt: reset, paths: [/reset/]}
