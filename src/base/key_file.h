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

/* Fails, and advises a chmod, if other users have access to the file. Only a TLS key may be shared
 * with a group, as Debian does with ssl-cert. */
int key_file_check_private(const char *path, struct error *error);
int key_file_check_tls(const char *path, struct error *error);

/* Checks the TLS keys that an NBD URI names, and refuses a password in it, which would show in
 * logs, status and labels. A relative path starts at `directory`. */
int key_file_check_uri(const char *uri, const char *directory, struct error *error);

/* Why a connection to this URI would not verify its server, or NULL. libnbd takes any certificate
 * if it finds no ca-cert.pem, so ask before each connection. */
const char *key_file_why_unverified(const char *uri);
