/*
 * helper.h: what the daemon and its helper for `violactl attach` agree on.
 *
 * The helper's arguments are the path of the device's record and its backend. The record has
 * "uris", "directory" and "index", and the helper adds what it learns. It prints a line whenever
 * the state changes: HELPER_CONNECTED and the index, or else what is wrong.
 */
#pragma once

#define HELPER_NAME "viola-attach"
#define HELPER_CONNECTED "connected "

/* The exit status when the device is no longer attached. */
#define HELPER_DETACHED 3
