# Set the three secrets first: see docs/operations.md.
x-settings: &settings
  FREQCLEAR_DATABASE_URL: postgresql://freqclear:${POSTGRES_PASSWORD:?set it}@postgres/freqclear
  FREQCLEAR_BROKER_URL: redis://:${REDIS_PASSWORD:?set it}@redis/0

x-freqclear: &freqclear
  build: .
  init: true
  environment: *settings
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    migrate: {condition: service_completed_successfully}
    redis: {condition: service_healthy}

services:
  postgres:
    image: postgres:15
    user: postgres
    environment:
      POSTGRES_USER: freqclear
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, freqclear]
      interval: 5s
      retries: 12
    restart: unless-stopped

  # It needs no volume: the API sends a lost message again.
  redis:
    image: redis:7
    user: redis
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?set it}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it}
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
    restart: unless-stopped

  migrate:
    <<: *freqclear
    command: [freqclear, migrate]
    restart: "no"
    depends_on:
      postgres: {condition: service_healthy}

  api:
    <<: *freqclear
    command: [freqclear, serve, --host, 0.0.0.0, --port, "8000"]
    environment:
      <<: *settings
      FREQCLEAR_OPERATOR_KEY: ${FREQCLEAR_OPERATOR_KEY:?set it}
    ports:
      - 127.0.0.1:8000:8000
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')"]
      interval: 10s
      start_period: 30s

  worker:
    <<: *freqclear
    command: [freqclear, worker]
    deploy:
      replicas: 2
    healthcheck:
      test: [CMD, python, -c, "import os, psycopg, redis; psycopg.connect(os.environ['FREQCLEAR_DATABASE_URL']); redis.from_url(os.environ['FREQCLEAR_BROKER_URL']).ping()"]
      interval: 30s
