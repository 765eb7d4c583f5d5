FROM dolfinx/dolfinx:v0.11.0

COPY tools/system-libraries /tmp/
RUN sh /tmp/system-libraries && rm -rf /var/lib/apt/lists/*

COPY . /opt/cem-fenicsx
# Without the binary extra, pip leaves the image's DOLFINx, PETSc and MPI alone.
RUN python3 -m pip install --no-cache-dir --break-system-packages /opt/cem-fenicsx

WORKDIR /root/shared
CMD ["cem-fenicsx", "--help"]
