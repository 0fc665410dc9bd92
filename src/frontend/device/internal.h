/* internal.h: what the files of this folder share. */
#pragma once

#include "frontend/device/device.h"
#include "frontend/device/kernel.h"
#include "linux/child.h"

struct device {
    struct link link;
    const char *name; /* of the export, or NULL if the device is attached to a URI */
    uint64_t token;   /* zero while it is not attached */
    json_t *record;   /* as saved under the token */
    int index;
    struct error problem; /* empty while it works */

    /* For the device of a local export. */
    uint64_t export_serial; /* of the export that it was last connected to */
    uint64_t size;          /* of the export, as this process last told the kernel */
    unsigned timeout;
    uint64_t connected_at;
    bool is_detached; /* by the operator, until the next apply */
    bool is_disconnecting;

    /* For a device that is attached to a URI. */
    struct child helper;
    struct fiber *supervisor;
    bool is_ending;
};

extern struct devices {
    struct server *server;
    const char *folder;
    struct list all;
    struct mutex mutex; /* held by whatever changes `all`, or talks to the kernel */
    struct wait_queue check_wanted, changed;
    bool needs_check;
} devices;

/* record.c. The caller frees the strings that these return. */
struct device *device_create(const char *name);
void device_destroy(struct device *device);
char *device_backend(const struct device *device);
char *device_record_path(const struct device *device);
int device_save(struct device *device, struct error *error);

/* Removes the record and the link. */
void device_forget(struct device *device);

/* Creates a device for each record whose kernel device exists. Disconnects those with no record. */
void devices_load(void);

/* Sets the problem, and logs it if it is new. NULL clears it. */
void device_set_problem(struct device *device, const char *problem);

/* These run the kernel's calls on a thread. */
int device_locate(struct device *device);
int device_check_unused(struct device *device, struct error *error);
int device_disconnect(struct device *device, bool is_forced, struct error *error);

/* local.c: attaches, reconnects, resizes or detaches an export's device. May free `device`. */
void local_update(struct device *device, bool is_forced);

/* remote.c */
int remote_attach(struct device *device, struct error *error);
void remote_supervise(struct device *device);
void remote_end_helper(struct device *device);
