# From the repository's root: docker build -f deploy/Dockerfile -t onlinesci:0.1.0 .

# The full image has the C compiler that a dependency with no wheel would need.
FROM python:3.11.14-trixie AS build
ARG EXTRAS=registry
WORKDIR /source
COPY pyproject.toml README.md ./
COPY processor processor
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheels . \
    && python -m venv --without-pip /opt/onlinesci \
    && pip --python /opt/onlinesci/bin/python install --no-cache-dir \
        "$(echo /wheels/onlinesci-*.whl)[${EXTRAS}]"
ARG LEAN=false
COPY deploy/lean.txt ./
RUN case "${LEAN}" in \
      true) pip --python /opt/onlinesci/bin/python uninstall --yes --requirement lean.txt ;; \
      false) ;; \
      *) echo "LEAN must be true or false" >&2; exit 1 ;; \
    esac

FROM python:3.11.14-slim-trixie
RUN useradd --uid 10001 --user-group --create-home --home-dir /var/lib/onlinesci onlinesci
COPY --from=build /opt/onlinesci /opt/onlinesci
ENV PATH=/opt/onlinesci/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    ONLINESCI_METRICS__HOST=0.0.0.0
USER 10001:10001
WORKDIR /app
EXPOSE 9464
ENTRYPOINT ["onlinesci"]
CMD ["run", "/etc/onlinesci/config.toml"]
