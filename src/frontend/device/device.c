/* device.c: the set of devices, and the fiber that keeps them connected. */
#include <inttypes.h>

#include "base/fs.h"
#include "base/text.h"
#include "frontend/device/internal.h"

#define CHECK_INTERVAL (2 * VIOLA_SECOND)
/* The kernel drops a new socket until it has seen the old one die. */
#define RECONNECT_INTERVAL (50 * VIOLA_MILLISECOND)

struct devices devices;

static struct device *find_local(const char *name)
{
    list_for_each (struct device, device, &devices.all)
        if (device->name && strcmp(device->name, name) == 0)
            return device;
    return NULL;
}

int devices_index_of(const struct export *export)
{
    const struct device *device = find_local(export->name);

    return device ? device->index : -1;
}

static size_t count_attached(void)
{
    size_t count = 0;

    list_for_each (struct device, device, &devices.all)
        count += device->token != 0;
    return count;
}

/* Devices with a fixed number go first, so that `auto` does not take that number. */
static void add_wanted(void)
{
    list_for_each (struct export, export, &devices.server->graph->exports) {
        if (!export->config->device || find_local(export->name))
            continue;

        struct device *device = device_create(export->name);
        if (export->config->device_index != ANY_DEVICE) {
            list_remove(&devices.all, &device->link);
            list_prepend(&devices.all, &device->link);
        }
    }
}

/* Attached devices go first, since they may have to give up their number. */
static void update_all(bool is_forced)
{
    size_t attached = count_attached();

    add_wanted();
    list_for_each (struct device, device, &devices.all) {
        if (device->name && device->token) {
            local_update(device, is_forced);
        } else if (!device->name && !device->supervisor && device->is_detached) {
            device_forget(device);
            device_destroy(device);
        }
    }
    list_for_each (struct device, device, &devices.all)
        if (device->name && !device->token)
            local_update(device, is_forced);
    if (count_attached() != attached)
        linux_pin_memory(count_attached());
}

static void monitor(void *unused)
{
    for (;;) {
        if (!devices.needs_check)
            wait_until(&devices.check_wanted,
                       list_is_empty(&devices.all) ? FOREVER : viola_now() + CHECK_INTERVAL);
        devices.needs_check = false;
        devices_pause();
        update_all(false);
        mutex_unlock(&devices.mutex);
        viola_sleep(RECONNECT_INTERVAL); /* a device that keeps failing must not spin */
    }
}

void devices_retry(void)
{
    devices.needs_check = true;
    wake_all(&devices.check_wanted);
}

void devices_pause(void)
{
    mutex_lock(&devices.mutex);
}

void devices_resume(void)
{
    mutex_unlock(&devices.mutex);
    devices_retry();
}

/* The kernel says goodbye only on a disconnect, as by `nbd-client -d`. That must not be undone. */
static void on_hangup(uint64_t token, bool is_orderly)
{
    list_for_each (struct device, device, &devices.all)
        if (device->token == token && !device->is_disconnecting)
            device->is_detached |= is_orderly;
    devices_retry();
}

void devices_prepare(struct server *server, const char *run_dir)
{
    devices.server = server;
    devices.folder = text_intern_and_free(path_from(run_dir, "devices"));
    own_backend_prefix =
        text_intern_and_free(must_format("viola %016" PRIx64 " ", path_hash(run_dir)));
    server->on_device_hangup = on_hangup;
}

void devices_start(void)
{
    devices_pause();
    devices_load();
    list_for_each (struct device, device, &devices.all)
        if (!device->name)
            remote_supervise(device);
    update_all(false);
    linux_pin_memory(count_attached());
    mutex_unlock(&devices.mutex);
    fiber_start(monitor, NULL);
}

void devices_follow_config(bool is_forced)
{
    devices_pause();
    list_for_each (struct device, device, &devices.all) {
        if (device->name && device->is_detached &&
            device_disconnect(device, true, &(struct error){""}) == 0)
            device->is_detached = false;
    }
    update_all(is_forced);
    /* The graph may have new plugins and reserves. */
    linux_pin_memory(count_attached());
    list_for_each (struct device, device, &devices.all)
        if (device->name && *device->problem.text)
            graph_print(devices.server->graph, "warning: the device of %s: %s", device->name,
                        device->problem.text);
    devices_resume();
}

int devices_check_unused(const struct export *export, struct error *error)
{
    LOCK_TO_END_OF_BLOCK(&devices.mutex);
    struct device *device = find_local(export->name);
    return device ? device_check_unused(device, error) : 0;
}

bool devices_are_in_use(void)
{
    int err = 0;

    LOCK_TO_END_OF_BLOCK(&devices.mutex);
    list_for_each (struct device, device, &devices.all)
        err = err ? err : device_check_unused(device, &(struct error){""});
    return err;
}

/* The helper connects outside the lock, so that a slow server holds up no other device. */
int devices_attach(json_t *uris, const char *directory, int *index, struct error *error)
{
    const char *uri = json_string_value(json_array_get(uris, 0));
    struct device *device = must_calloc(1, sizeof(*device));

    device->token = random_token();
    device->record = json_pack("{s:s, s:O, s:o, s:i}", "uri", uri, "uris", uris, "directory",
                               json_bytes(directory), "index", *index);
    int err = remote_attach(device, error);

    devices_pause();
    list_append(&devices.all, &device->link);
    *index = device->index;
    if (err) {
        if (device_locate(device) >= 0)
            device_disconnect(device, true, &(struct error){""});
        device_forget(device);
        device_destroy(device);
    } else {
        log_info("%s is /dev/nbd%d", uri, device->index);
        remote_supervise(device);
        linux_pin_memory(true);
    }
    devices_resume();
    return err;
}

static struct device *find_attached(const char *name)
{
    const char *export_name = text_after(name, "/dev/viola/");
    int index;

    if (parse_device(name, &index, &(struct error){""}) < 0 || index == ANY_DEVICE) {
        struct device *device = find_local(export_name ? export_name : name);

        return device && device->token ? device : NULL;
    }
    list_for_each (struct device, device, &devices.all)
        if (device->token && device->index == index)
            return device;
    return NULL;
}

static int detach(struct device *device, bool is_forced, struct error *error)
{
    /* The helper goes first, or it could connect the device again. */
    int err = is_forced ? 0 : device_check_unused(device, error);

    if (err)
        return FAIL(error, -err, "%s; --force detaches it anyway", error->text);
    if (!device->name)
        remote_end_helper(device);
    err = device_disconnect(device, is_forced, error);
    device->is_detached = !err;
    if (err && !device->name)
        remote_supervise(device);
    else if (!device->name)
        device_destroy(device);
    linux_pin_memory(count_attached());
    return err;
}

int devices_detach(const char *name, bool is_forced, struct error *error)
{
    devices_pause();
    struct device *device = find_attached(name);
    int err = device ? detach(device, is_forced, error)
                     : FAIL(error, ENOENT, "'%.80s' is not a device of this daemon", name);
    devices_resume();
    return err;
}

void devices_end_helpers(void)
{
    list_for_each (struct device, device, &devices.all)
        if (!device->name)
            remote_end_helper(device);
}

void devices_restart_helpers(void)
{
    list_for_each (struct device, device, &devices.all)
        if (!device->name && !device->supervisor)
            remote_supervise(device);
}

void devices_detach_unused(void)
{
    list_for_each (struct device, device, &devices.all) {
        struct error error;

        if (device->name && device_disconnect(device, false, &error) < 0)
            log_warning("%s; it stays attached, and waits for the next start", error.text);
    }
}

void devices_disown(void)
{
    list_for_each (struct device, device, &devices.all)
        if (device->name && device->token)
            device_forget(device);
}

static json_t *describe(const struct device *device)
{
    bool has_problem = *device->problem.text;
    bool is_attached = device->token && device->index >= 0 && !device->is_detached;
    json_t *path = is_attached ? json_sprintf("/dev/nbd%d", device->index) : json_null();
    json_t *link = is_attached && device->name ? json_sprintf("/dev/viola/%s", device->name) : NULL;
    const char *reason = device->is_detached ? "it was detached; 'violactl apply' attaches it"
                         : has_problem       ? device->problem.text
                                             : NULL;

    return json_pack("{s:o, s:s, s:s*, s:s*, s:o*, s:s*}", "device", path, "state",
                     !is_attached  ? "missing"
                     : has_problem ? "failed"
                                   : "ok",
                     "export", device->name, "uri", json_member_text(device->record, "uri"), "link",
                     link, "reason", reason);
}

json_t *devices_describe(void)
{
    json_t *list = json_array();

    list_for_each (struct device, device, &devices.all)
        json_array_append_new(list, describe(device));
    return list;
}
