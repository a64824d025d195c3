# The gateway and Redis in front of your app. Put the variables below in a .env file beside this
# one. TLS is left to a proxy or load balancer in front of port 8080.

services:
  gateway:
    build: ../..
    environment:
      EDO_PUBLIC_URL: ${PUBLIC_URL:?where browsers reach the gateway}
      EDO_SECRETS: ${SECRET:?the output of openssl rand -hex 32}
      EDO_ISSUER: ${ISSUER:?the provider's issuer URL}
      EDO_CLIENT_ID: ${CLIENT_ID:?}
      EDO_CLIENT_SECRET: ${CLIENT_SECRET:?}
      EDO_UPSTREAM: http://app:9000
      EDO_PATH: /
      EDO_STORE__URL: redis://redis:6379/0
      EDO_WORKERS: auto
    ports: ["127.0.0.1:8080:8080"]
    networks: [default, store]
    depends_on: [app, redis]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    restart: unless-stopped
    stop_grace_period: 35s
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/_edo/readyz')"]
      interval: 10s

  # It publishes no port: X-Edo-User can be trusted only while nothing else reaches the app.
  app:
    image: ${APP_IMAGE:?your app's image, listening on port 9000}
    restart: unless-stopped

  redis:
    image: redis:7-alpine
    # API keys must be neither lost nor evicted.
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    networks: [store]
    restart: unless-stopped

networks:
  store:
    internal: true

volumes:
  redis:
