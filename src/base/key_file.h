/*
 * key_file.h: which paths can hold a key. These calls may block.
 *
 * A key file is read more than once, and by several processes. A pipe gives its bytes only once,
 * and /dev/stdin is another file in each process, so both are refused.
 */
#pragma once

#include "base/error.h"

/* A path that does not exist passes, since the file may come later. */
int key_file_check(const char *path, struct error *error);

/* The same for the `tls-psk-file` of an NBD URI. A relative path starts at `directory`. */
int key_file_check_uri(const char *uri, const char *directory, struct error *error);
