FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY locks/runtime.txt locks/
RUN python -m venv /opt/edo-gateway \
    && /opt/edo-gateway/bin/pip install --no-cache-dir --no-deps -r locks/runtime.txt
COPY pyproject.toml README.md ./
COPY edo_gateway edo_gateway
RUN /opt/edo-gateway/bin/pip install --no-cache-dir --no-deps .

FROM python:3.11-slim-bookworm
COPY --from=build /opt/edo-gateway /opt/edo-gateway
RUN useradd --system --uid 10001 --user-group edo \
    && install -d -m 0700 -o edo -g edo /var/lib/edo-gateway
ENV PATH=/opt/edo-gateway/bin:$PATH \
    EDO_LISTEN=0.0.0.0:8080 \
    EDO_DATA_DIR=/var/lib/edo-gateway
USER 10001:10001
VOLUME /var/lib/edo-gateway
EXPOSE 8080
ENTRYPOINT ["edo-gateway"]
CMD ["serve"]
