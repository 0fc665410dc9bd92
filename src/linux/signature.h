/* signature.h: what libblkid makes of a disk; see name_signature in struct host. */
#pragma once

#include "runtime/host.h"

/* signature_probe() blocks. signature_name() runs it on an offload thread, and may wait. */
bool signature_probe(const struct disk_ends *ends, struct error *name);
bool signature_name(const struct disk_ends *ends, struct error *name);
