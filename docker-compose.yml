# Set the three secrets first: see docs/operations.md.
x-settings: &settings
  FREQCLEAR_DATABASE_URL: postgresql://freqclear:${POSTGRES_PASSWORD:?set it}@postgres/freqclear
  FREQCLEAR_BROKER_URL: redis://:${REDIS_PASSWORD:?set it}@redis/0
  # Compose passes on only the variables that are named here. An empty one keeps its default.
  FREQCLEAR_CLEARINGS_AT_ONCE: ${FREQCLEAR_CLEARINGS_AT_ONCE:-}
  FREQCLEAR_OVERRUN_GRACE_S: ${FREQCLEAR_OVERRUN_GRACE_S:-}
  FREQCLEAR_GATE_WAIT_S: ${FREQCLEAR_GATE_WAIT_S:-}
  FREQCLEAR_LATE_AFTER_S: ${FREQCLEAR_LATE_AFTER_S:-}
  FREQCLEAR_REQUESTS_PER_MINUTE: ${FREQCLEAR_REQUESTS_PER_MINUTE:-}
  FREQCLEAR_VISITOR_SECONDS: ${FREQCLEAR_VISITOR_SECONDS:-}
  FREQCLEAR_MAX_PERIODS: ${FREQCLEAR_MAX_PERIODS:-}
  FREQCLEAR_MAX_OFFERS: ${FREQCLEAR_MAX_OFFERS:-}
  FREQCLEAR_MAX_OFFER_PERIODS: ${FREQCLEAR_MAX_OFFER_PERIODS:-}
  FREQCLEAR_MAX_SPEEDS: ${FREQCLEAR_MAX_SPEEDS:-}
  FREQCLEAR_PROVIDER_SHARE: ${FREQCLEAR_PROVIDER_SHARE:-}

x-freqclear: &freqclear
  build: .
  init: true
  user: "10001"
  cap_drop: [ALL]
  security_opt: [no-new-privileges:true]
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
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it}
    configs:
      - {source: role, target: /docker-entrypoint-initdb.d/role.sql}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, freqclear]
      interval: 5s
      retries: 12
    restart: unless-stopped

  # It needs no volume: a message only wakes a worker, and the API sends another.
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
      FREQCLEAR_SIGNING_KEY: ${FREQCLEAR_SIGNING_KEY:-}
      FREQCLEAR_PATH_PREFIX: ${FREQCLEAR_PATH_PREFIX:-}
      FORWARDED_ALLOW_IPS: ${FORWARDED_ALLOW_IPS:-127.0.0.1}
    volumes:
      - api:/home/freqclear
    ports:
      - 127.0.0.1:8000:8000
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')"]
      interval: 10s
      start_period: 30s

  worker:
    <<: *freqclear
    command: [freqclear, worker, --health-file, worker-health]
    deploy:
      replicas: 2
    healthcheck:
      test: [CMD, python, -c, "import os, time; assert time.time() - os.path.getmtime('worker-health') < 15"]
      interval: 10s
      start_period: 30s

configs:
  # Run once, on an empty volume. The service's role owns its database and nothing else.
  # The superuser is left with no password, so it can sign in only from inside its container.
  role:
    content: |
      \getenv password POSTGRES_PASSWORD
      CREATE ROLE freqclear LOGIN PASSWORD :'password';
      CREATE DATABASE freqclear OWNER freqclear;
      ALTER ROLE postgres PASSWORD NULL;

volumes:
  database:
  api:
