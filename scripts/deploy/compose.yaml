# One node. For Nextcloud, mount a server.conf at /data/server.conf, readable by user 65532.
services:
  switchboard:
    build: ../..
    restart: unless-stopped
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["data:/data"]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    ulimits:
      nofile: 262144

volumes:
  data:
