# One image for the daemon, agents and the other commands. From the repository's root:
#   docker build --file deploy/Dockerfile --tag age-dispatcher:0.1.0 .

FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/dispatcher \
    && /opt/dispatcher/bin/pip install --no-cache-dir --constraint constraints.txt ".[postgres]"

FROM python:3.11-slim-bookworm
RUN groupadd --gid 10001 dispatcher \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /var/lib/dispatcher --shell /usr/sbin/nologin dispatcher \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/dispatcher
COPY --from=build /opt/dispatcher /opt/dispatcher
ENV PATH="/opt/dispatcher/bin:$PATH" PYTHONUNBUFFERED=1
# A number, so that Kubernetes can tell that it isn't root.
USER 10001:10001
WORKDIR /var/lib/dispatcher
EXPOSE 8080
ENTRYPOINT ["dispatcher"]
CMD ["--config", "/etc/dispatcher/dispatcher.yaml"]
