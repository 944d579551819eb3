#!/bin/sh
# Makes the stack's secrets and the daemon's config in local/. What exists already is kept.
set -eu
cd "$(dirname "$0")"
command -v openssl >/dev/null || { echo "setup.sh needs openssl" >&2; exit 1; }

# Compose mounts each file as it is, and the containers run as other users. So the files are
# readable by all, and the directory keeps this host's other users out.
umask 022
mkdir -p local/config
chmod 700 local

secret() {
  [ -s "local/$1" ] || printf '%s%s\n' "${2:-}" "$(openssl rand -hex 32)" >"local/$1"
}

digest() {
  tr -d '\n' <"local/$1" | openssl dgst -sha256 -r | cut -c 1-64
}

secret operator-key dsp_
secret monitor-key dsp_
secret grafana-password

# Every login in the ACL gets a password.
sed -n 's/^user //p' ../mosquitto/acl | while IFS= read -r login; do
  secret "mqtt-$login"
  printf '%s:%s\n' "$login" "$(cat "local/mqtt-$login")"
done >local/mqtt-logins

[ -s local/config/dispatcher.yaml ] ||
  sed -e "s/0\{63\}1/$(digest operator-key)/" -e "s/0\{63\}2/$(digest monitor-key)/" \
    dispatcher.yaml >local/config/dispatcher.yaml

cat <<END
Ready. Run \`docker compose up --build\` in $PWD, then open:

  Status page  http://127.0.0.1:8080   with the key in local/operator-key
  Grafana      http://127.0.0.1:3000   as admin, with the password in local/grafana-password
END
