/* signature.h: what libblkid makes of a disk; see name_signature in struct host. */
#pragma once

#include "runtime/host.h"

/* The first blocks, and the second waits on a fiber. */
bool signature_probe(const struct disk_ends *ends, struct error *name);
bool signature_name(const struct disk_ends *ends, struct error *name);
