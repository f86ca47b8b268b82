x-vopkit: &vopkit
  build: .
  init: true
  restart: unless-stopped
  environment:
    VOPKIT_BROKER_URL: redis://redis:6379/0
  volumes:
    - data:/data
  depends_on:
    redis:
      condition: service_healthy

services:
  api:
    <<: *vopkit
    command: ["serve", "--host", "0.0.0.0", "--workers", "0"]
    ports:
      # The API has no access control, so only this machine may reach it.
      - "127.0.0.1:8000:8000"
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')"]
      interval: 10s
      start_period: 30s

  worker:
    <<: *vopkit
    command: ["worker"]

  redis:
    image: redis:7.2-alpine
    restart: unless-stopped
    # It need not save anything: waiting jobs are announced again from the database.
    command: ["redis-server", "--save", ""]
    healthcheck:
      test: ["CMD", "redis-cli", "ping"]
      interval: 5s

volumes:
  data:
