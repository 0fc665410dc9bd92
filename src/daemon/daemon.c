/* daemon.c: start, keep trying what has not opened, stop. */
#include "daemon/daemon.h"

#include <signal.h>
#include <unistd.h>

#include "nbd/listener.h"

#define RETRY_INTERVAL (2 * VIOLA_SECOND)
#define STOP_GRACE (2 * VIOLA_SECOND)
#define STOP_TIMEOUT (60 * VIOLA_SECOND)

static int start(struct error *error)
{
    const struct settings *settings = &self.first_blueprint->config.settings;

    server_create(&self.server, &self.graph, settings->memory);
    int err = listeners_open(&self.server, settings, error);
    if (err)
        return err;

    graph_open(&self.graph, self.first_blueprint);
    server_thaw(&self.server);
    for (size_t i = 0; i < settings->address_count; i++)
        log_info("listening on %s", settings->addresses[i].text);
    self.has_started = true;
    wake_all(&self.changed);
    return 0;
}

static void serve(void)
{
    while (!self.must_stop) {
        wait_until(&self.changed,
                   graph_is_whole(&self.graph) ? FOREVER : viola_now() + RETRY_INTERVAL);
        mutex_lock(&self.graph.changing);
        if (!self.must_stop)
            graph_retry(&self.graph);
        mutex_unlock(&self.graph.changing);
    }
}

static int stop(struct error *error)
{
    mutex_lock(&self.graph.changing);
    log_info("stopping");
    int err = server_freeze(&self.server, STOP_GRACE, viola_now() + STOP_TIMEOUT, error);
    if (err)
        return err;
    server_destroy(&self.server);
    return graph_close(&self.graph, error);
}

void daemon_run(void *unused)
{
    const char *run_dir = self.first_blueprint->config.settings.run_dir;
    struct error error;
    int err = start(&error);

    if (!err) {
        serve();
        err = stop(&error);
    }
    if (err)
        log_error("%s", error.text);
    listeners_prune(&self.server, NULL);
    unlink(control_socket_path(run_dir));
    self.exit_code = err ? EXIT_FAILED : EXIT_OK;
}

void daemon_handle_signal(int number)
{
    self.must_stop |= number != SIGHUP;
    wake_all(&self.changed);
}
