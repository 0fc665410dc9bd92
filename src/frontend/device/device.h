/*
 * device.h: the /dev/nbdN devices that this daemon keeps connected.
 *
 * A device outlives the daemon. Its backend in sysfs is "viola RUN-DIR-HASH TOKEN [EXPORT]", and a
 * record under that token in `run-dir` says which data the device shows. A device without a record
 * is never reconnected, since writes that were acknowledged to it may have been lost.
 */
#pragma once

#include "export/server.h"

/* Call this before the graph opens. */
void devices_prepare(struct server *server, const char *run_dir);

/* The number of the export's device, or -1. */
int devices_index_of(const struct export *export);

/* The rest may wait. */

/* Finds the devices of an earlier process, and attaches those that the config asks for. */
void devices_start(void);

/* Attaches and detaches devices to match the exports. A device in use is detached only by force. */
void devices_follow_config(bool is_forced);

/* Retries at once the devices that have failed. */
void devices_retry(void);

/* Fails with -EBUSY, and the reason, if the export has a device that is in use. */
int devices_check_unused(const struct export *export, struct error *error);

/* Whether any device is in use. */
bool devices_are_in_use(void);

/* Attaches the export that each of `uris` leads to. Relative paths start at `directory`. */
int devices_attach(json_t *uris, const char *directory, int *index, struct error *error);

/* `name` is a device's path or link, or an export. */
int devices_detach(const char *name, bool is_forced, struct error *error);

/* While paused, no device is attached, reconnected or detached. */
void devices_pause(void);
void devices_resume(void);

/* These calls need the devices to be paused. */
void devices_end_helpers(void);
void devices_restart_helpers(void);
void devices_detach_unused(void);

/* Removes the records of the exports' devices, so that no later process reconnects them. */
void devices_disown(void);

/* For `status`: a list of {"device", "state", "export" or "uri", "link", "reason"}. */
json_t *devices_describe(void);
