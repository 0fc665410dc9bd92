/*
 * local.c: an export as a device, over socket pairs that need no handshake.
 *
 * The graph can change during any wait here, so an export is looked up afresh after each.
 */
#include "base/fs.h"
#include "frontend/device/internal.h"
#include "frontend/nbd/nbd.h"
#include "frontend/nbd/protocol.h"
#include "graph/io/export.h"

/* The kernel's timeout, in seconds. It starts short, since requests that were in flight at a crash
 * are sent again only when it runs out. The kernel also drops a connection that is merely this
 * slow, so the timeout doubles when that happens. */
#define FIRST_TIMEOUT 5
#define LONGEST_TIMEOUT 320
#define TIMEOUT_RESET_PERIOD (600 * VIOLA_SECOND)

enum step {
    CONNECT,
    RECONNECT,
    RESIZE,
};

struct call {
    const char *name;
    enum step step;
    struct kernel_setup setup;
};

/* On a host with udev, udev makes the same link. */
static void make_link(const char *name, int index)
{
    AUTO_FREE char *link = must_format("/dev/viola/%s", name), *draft = must_format("%s#new", link);
    AUTO_FREE char *target = must_format("../nbd%d", index);

    make_directories("/dev/viola", 0755, &(struct error){""});
    unlink(draft);
    if (symlink(target, draft) < 0 || rename(draft, link) < 0)
        log_warning("cannot create %s: %m", link);
}

static int call_kernel(void *context, struct error *error)
{
    struct call *call = context;
    int err = call->step == CONNECT     ? kernel_connect(&call->setup, error)
              : call->step == RECONNECT ? kernel_reconnect(&call->setup, error)
                                        : kernel_resize(&call->setup, error);

    if (!err)
        make_link(call->name, call->setup.index);
    return err;
}

static struct export *current_export(const struct device *device)
{
    struct export *export = graph_find_export(devices.server->graph, device->name);

    return export && export->serial == device->export_serial ? export : NULL;
}

static uint64_t recorded_size(const struct device *device)
{
    return json_member_bits(json_object_get(device->record, "export"), "size");
}

/* Takes the step with the settings in the record, and with `count` new connections. */
static int configure(struct device *device, enum step step, size_t count, struct error *error)
{
    AUTO_FREE char *backend = device_backend(device);
    struct call call = {device->name,
                        step,
                        {.index = device->index,
                         .backend = backend,
                         .size = recorded_size(device),
                         .block_size = json_member_bits(device->record, "block-size"),
                         .flags = (uint16_t)json_member_bits(device->record, "flags"),
                         .timeout = device->timeout}};
    int ours[KERNEL_MAX_CONNECTIONS], ends[2];
    size_t made = 0;

    /* The kernel would cut off a partial last block. A read-only device is padded with zeroes. */
    if (call.setup.flags & NBD_READ_ONLY)
        call.setup.size = align_up(call.setup.size, call.setup.block_size);
    for (; made < count && socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) == 0; made++) {
        ours[made] = ends[0];
        call.setup.sockets[call.setup.socket_count++] = ends[1];
    }

    int err = made < count ? fail_errno(error, "cannot create a socket")
                           : offload_call(call_kernel, &call, error);
    struct export *export = err ? NULL : current_export(device);
    for (size_t i = 0; i < made; i++) {
        close(call.setup.sockets[i]);
        if (export)
            nbd_attach(devices.server, ours[i], export, device->token);
        else
            close(ours[i]);
    }
    device->index = call.setup.index;
    if (step != RESIZE)
        device->connected_at = viola_now();
    if (step != RECONNECT && !err)
        device->size = recorded_size(device);
    return err;
}

static int attach(struct device *device, const struct export *export, struct error *error)
{
    struct export_info info = export_info(devices.server, export);
    uint64_t block_size = clamp_u64(info.sector_size, 512, PAGE_BYTES);
    uint64_t cores = (uint64_t)sysconf(_SC_NPROCESSORS_ONLN);
    size_t count = clamp_u64(cores, 2, KERNEL_MAX_CONNECTIONS);
    int err = kernel_check_size(export->edge.size, block_size, export->edge.is_read_only, error);

    if (err)
        return err;
    json_decref(device->record);
    device->record = json_pack("{s:o, s:i, s:i, s:i, s:b}", "export",
                               export_save_view(export, export->edge.is_read_only), "block-size",
                               (int)block_size, "flags",
                               nbd_export_flags(&info, false, export->edge.is_read_only),
                               "connections", (int)count, "volatile", info.is_volatile);
    device->token = random_token();
    device->index = export->config->device_index;
    device->export_serial = export->serial;
    device->timeout = FIRST_TIMEOUT;

    err = device_save(device, error);
    if (!err)
        err = configure(device, CONNECT, count, error);
    if (err) {
        if (device->index >= 0)
            error_prefix(error, "/dev/nbd%d", device->index);
        device->index = -1;
        device_forget(device);
    } else {
        log_info("%s is /dev/nbd%d", device->name, device->index);
    }
    return err;
}

static unsigned next_timeout(const struct device *device, bool has_lost_connections)
{
    uint64_t uptime = viola_now() - device->connected_at;

    if (!device->timeout || (!has_lost_connections && uptime > TIMEOUT_RESET_PERIOD))
        return FIRST_TIMEOUT;
    if (has_lost_connections && uptime > device->timeout * VIOLA_SECOND)
        return (unsigned)min_u64(2 * (uint64_t)device->timeout, LONGEST_TIMEOUT);
    return device->timeout;
}

/* Counts the connections that both the kernel and the daemon still use. */
static size_t count_connections(const struct device *device)
{
    size_t count = 0;

    list_for_each (struct session, session, &devices.server->sessions)
        count +=
            session->device == device->token && session->reader && !session_has_hung_up(session);
    return count;
}

static size_t count_missing(const struct device *device)
{
    size_t wanted =
        min_u64(json_member_bits(device->record, "connections"), KERNEL_MAX_CONNECTIONS);

    return subtract_or_zero(wanted, count_connections(device));
}

static int keep_connected(struct device *device, const struct export *export, struct error *error)
{
    const json_t *saved = json_object_get(device->record, "export");
    json_t *view = export_save_view(export, json_member_is_true(saved, "read-only"));
    size_t missing = count_missing(device);
    unsigned timeout = next_timeout(device, missing);
    bool has_changed =
        !json_equal(view, saved) || timeout != device->timeout || *device->problem.text;

    json_object_set_new(device->record, "export", view);
    device->export_serial = export->serial;
    device->timeout = timeout;

    int err = has_changed ? device_save(device, error) : 0;
    if (!err && (missing || has_changed))
        err = configure(device, RECONNECT, missing, error);
    if (!err && device->size != recorded_size(device) && !count_missing(device))
        err = configure(device, RESIZE, 0, error);
    return err;
}

/* Finds the export that still shows the same data as the device, or gives NULL and the reason. */
static struct export *matching_export(const struct device *device, struct error *error)
{
    struct export *export = current_export(device);

    if (export)
        return export;
    return export_find_view(devices.server->graph, json_object_get(device->record, "export"),
                            error);
}

static bool is_asked_for(const struct device *device, const struct export *export)
{
    return export && export->config->device && !device->is_detached &&
           (export->config->device_index == ANY_DEVICE ||
            export->config->device_index == device->index);
}

static bool has_become_writable(const struct device *device, const struct export *export)
{
    return json_member_is_true(json_object_get(device->record, "export"), "read-only") &&
           !export->edge.is_read_only;
}

/* A device that is in use waits instead of failing, in case the operator corrects the config. */
static int update_attached(struct device *device, bool is_forced, struct error *error)
{
    const struct export *named = graph_find_export(devices.server->graph, device->name);
    const struct export *export = matching_export(device, error);
    bool is_waiting = named && !export_is_serving(named);
    struct error refusal;

    if (!is_waiting &&
        (!export || !is_asked_for(device, export) || has_become_writable(device, export))) {
        bool is_lost = !export && json_member_is_true(device->record, "volatile");
        bool must_go = is_lost || (is_forced && !is_asked_for(device, export));

        if (device_disconnect(device, must_go, &refusal) == 0)
            return 0;
        export = matching_export(device, error);
    }
    if (!export)
        return -ESTALE;
    return device->is_detached ? 0 : keep_connected(device, export, error);
}

void local_update(struct device *device, bool is_forced)
{
    struct error error;
    int err = 0;

    if (device->token && !count_connections(device) && device_locate(device) < 0)
        device_forget(device);
    if (device->token)
        err = update_attached(device, is_forced, &error);

    const struct export *export = graph_find_export(devices.server->graph, device->name);
    if (!device->token && !(export && export->config->device)) {
        device_destroy(device);
        return;
    }
    if (!device->token && !device->is_detached)
        err = export_is_serving(export) ? attach(device, export, &error)
                                        : FAIL(&error, ENODEV, "its export does not serve");
    device_set_problem(device, err ? error.text : NULL);
}
