# From the top of the repository: docker build -f docker/Dockerfile -t heston-rb .
FROM dolfinx/dolfinx:v0.11.0

# DOLFINx is found through the image's PYTHONPATH, which must stay as it is.
WORKDIR /opt/heston-rb
COPY . .
ENV HESTON_RB_PYTHON=/dolfinx-env/bin/python3
RUN scripts/exec heston-rb --help
ENV PATH="/opt/heston-rb/.venv-host/bin:${PATH}"

CMD ["heston-rb", "--help"]
