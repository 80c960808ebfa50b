# One machine: the gateway, its store and the tools to watch it. Ports open on loopback only.
name: rewards

services:
  gateway:
    build: ..
    image: rewards-gateway:0.3.0
    environment:
      STORE_URL: redis://redis:6379
      STORE_PASSWORD: ${STORE_PASSWORD:?see .env.example}
      STORE_KEY: ${STORE_KEY:?see .env.example}
      PORTAL_KEY: ${PORTAL_KEY:?see .env.example}
      ADMIN_KEY: ${ADMIN_KEY:?see .env.example}
      GPS_URL: ${GPS_URL:?see .env.example}
      GPS_TOKEN: ${GPS_TOKEN:?see .env.example}
      OTEL_EXPORTER_OTLP_ENDPOINT: http://jaeger:4318
      OTEL_TRACES_SAMPLER: parentbased_traceidratio
      OTEL_TRACES_SAMPLER_ARG: ${TRACE_RATIO:-0.1}
    volumes:
      - ./gateway.toml:/etc/rewards-gateway/gateway.toml:ro
    ports:
      - 127.0.0.1:8080:8080
    depends_on:
      redis:
        condition: service_healthy
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Above the longest drain: a send that is cut short leaves its order unconfirmed.
    stop_grace_period: 90s
    restart: unless-stopped

  redis:
    image: redis:7.4.6-alpine
    command:
      - redis-server
      - /etc/redis/redis.conf
      - --requirepass
      - ${STORE_PASSWORD:?see .env.example}
    environment:
      REDISCLI_AUTH: ${STORE_PASSWORD:?see .env.example}
    volumes:
      - ./redis.conf:/etc/redis/redis.conf:ro
      - redis:/data
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      start_period: 5m
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports:
      - 127.0.0.1:9090:9090
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.1
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?see .env.example}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/rewards-gateway.json
    volumes:
      - ./grafana/datasources.yaml:/etc/grafana/provisioning/datasources/rewards.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/rewards.yaml:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    ports:
      - 127.0.0.1:3000:3000
    restart: unless-stopped

  # Keeps traces in memory only.
  jaeger:
    image: jaegertracing/jaeger:2.11.0
    environment:
      JAEGER_LISTEN_HOST: 0.0.0.0
    ports:
      - 127.0.0.1:16686:16686
    restart: unless-stopped

volumes:
  redis:
  prometheus:
  grafana:
