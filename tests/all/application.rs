//! Tests the use of ferrot inside an application that has its own wgpu device: the required limits, input and
//! output in GPU buffers (against results on the host), and background solves through `Task`.

use std::sync::mpsc;

use ferrot::{
    BufferMeasure, BufferRows, Cost, Device, Error, Matrix, Measure, Penalty, Precision, Problem, Sinkhorn,
    Status, Task, wgpu,
};

use crate::support::{Rng, assert_all_close, gpu};

/// Opens a wgpu device and queue as an application would. Returns `None` if the GPU tests are skipped.
fn application(required_limits: wgpu::Limits) -> Option<(wgpu::Device, wgpu::Queue)> {
    gpu()?;
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
    let adapter = pollster::block_on(instance.request_adapter(&Default::default())).unwrap();
    Some(
        pollster::block_on(
            adapter.request_device(&wgpu::DeviceDescriptor { required_limits, ..Default::default() }),
        )
        .unwrap(),
    )
}

fn buffer(
    (raw, queue): &(wgpu::Device, wgpu::Queue),
    numbers: &[f64],
    usage: wgpu::BufferUsages,
) -> wgpu::Buffer {
    let bytes: Vec<u8> = numbers.iter().flat_map(|&number| (number as f32).to_ne_bytes()).collect();
    let usage = usage | wgpu::BufferUsages::COPY_DST;
    let buffer = raw.create_buffer(&wgpu::BufferDescriptor {
        label: None,
        size: bytes.len() as u64,
        usage,
        mapped_at_creation: false,
    });
    queue.write_buffer(&buffer, 0, &bytes);
    buffer
}

fn problem(a: &Measure) -> Problem {
    Problem::new(a, &Measure::uniform(Rng(2).cloud(900, 3)).unwrap()).epsilon(2e-3).penalty(Penalty::kl(0.1))
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: ferrot::Result<T>, words: &str) {
    assert!(result.as_ref().is_err_and(|error| error.to_string().contains(words)), "{result:?}");
}

#[test]
fn points_come_from_gpu_buffers_and_results_go_back_to_them() {
    let Some(own) = application(Device::required_limits()) else { return };
    let device = Device::from_wgpu(own.0.clone(), own.1.clone()).unwrap();
    let (points, weights) = (Rng(1).cloud(800, 3), Rng(1).weights(800, 1.2));
    let padded: Vec<f64> =
        points.as_slice().chunks(3).flat_map(|point| [point, &[f64::NAN]].concat()).collect();
    let [point_buffer, weight_buffer] =
        [&padded, &weights].map(|numbers| buffer(&own, numbers, wgpu::BufferUsages::COPY_SRC));
    let read =
        device.read_measure(&BufferMeasure::new(&point_buffer, 800, 3).stride(4).weights(&weight_buffer));
    // The application may overwrite its buffers as soon as `read_measure` returns, without waiting for the
    // read.
    own.1.write_buffer(&point_buffer, 0, &[0; 1_600]);
    own.1.submit([]);

    let solve = |device: &Device, a: &Measure| Sinkhorn::default().tolerance(1e-4).solve(device, &problem(a));
    let task = device.spawn(move |device| {
        let found = solve(device, &read.wait()?)?;
        let [map, gradient] = [found.plan().barycentric_map()?, found.gradient_a()?.points]
            .map(|rows| device.matrix_buffer(&rows, 4));
        Ok([device.vector_buffer(found.potential_a())?, map?, gradient?])
    });
    let [potential, map, gradient] = pollster::block_on(task).unwrap();

    let expected = solve(&Device::cpu(Precision::F64), &Measure::new(&points, &weights).unwrap()).unwrap();
    let assert_holds = |buffers: BufferMeasure, expected: &[f64], tolerance: f64| {
        assert_all_close(
            device.read_measure(&buffers).wait().unwrap().points().as_slice(),
            expected,
            tolerance,
            "buffer",
        );
    };
    assert_holds(BufferMeasure::new(&potential, 800, 1), expected.potential_a(), 1e-4);
    assert_holds(
        BufferMeasure::new(&map, 800, 3).stride(4),
        expected.plan().barycentric_map().unwrap().as_slice(),
        1e-3,
    );
    assert_holds(
        BufferMeasure::new(&gradient, 800, 3).stride(4),
        expected.gradient_a().unwrap().points.as_slice(),
        1e-5,
    );
}

#[test]
fn results_are_written_between_an_applications_own_numbers_on_the_gpu() {
    let Some(own) = application(Device::required_limits()) else { return };
    let device = Device::from_wgpu(own.0.clone(), own.1.clone()).unwrap();
    // In the last three cases the results are computed on the host and uploaded: the gradients under any cost
    // but the squared distance, and the map too at ε = 0.
    for (dimension, cost, epsilon, shift) in [
        (3, Cost::SqEuclidean, 2e-3, 0.0),
        (70, Cost::SqEuclidean, 0.01, 1e3),
        (2, Cost::Wfr(0.004), 0.05, 0.0),
        (3, Cost::Euclidean, 0.01, 0.0),
        (2, Cost::SqEuclidean, 0.0, 0.0),
    ] {
        let [a, b] = [801, 700].map(|len| {
            let points = Rng(len as u64).cloud(len, dimension);
            Measure::uniform(Matrix::from_fn(len, dimension, |i, k| points[(i, k)] + shift)).unwrap()
        });
        let problem = Problem::new(&a, &b).cost(cost).epsilon(epsilon).penalty(Penalty::kl(0.1));
        let found = Sinkhorn::default().solve(&device, &problem).unwrap();
        let assert_writes = |write: &dyn Fn(&BufferRows) -> ferrot::Result<()>, expected: Matrix| {
            let (len, stride) = (expected.nrows(), expected.ncols() + 1);
            let target = buffer(
                &own,
                &vec![7.0; len * stride],
                wgpu::BufferUsages::STORAGE | wgpu::BufferUsages::COPY_SRC,
            );
            write(&device.rows_in(&target, stride).unwrap()).unwrap();
            let written = device.read_measure(&BufferMeasure::new(&target, len, stride)).wait().unwrap();
            let size = expected.as_slice().iter().fold(0.0, |size, x| x.abs().max(size));
            for (i, row) in written.points().as_slice().chunks(stride).enumerate() {
                // The tolerance allows for cancellation: a gradient is a difference of points, about ten
                // times smaller than the coordinates that f32 rounds.
                assert_all_close(
                    &row[..stride - 1],
                    expected.row(i),
                    2e-5 * size,
                    &format!("{cost} in {dimension}-D"),
                );
                assert_eq!(row[stride - 1], 7.0);
            }
        };
        assert_writes(&|rows| found.write_barycentric_map(rows), found.plan().barycentric_map().unwrap());
        assert_writes(&|rows| found.write_gradient_a(rows), found.gradient_a().unwrap().points);
        assert_writes(&|rows| found.write_gradient_b(rows), found.gradient_b().unwrap().points);
    }
}

#[test]
fn bad_gpu_buffers_are_refused() {
    let Some(own) = application(wgpu::Limits::default()) else { return };
    let device = Device::from_wgpu(own.0.clone(), own.1.clone()).unwrap();
    let readable = |numbers: &[f64]| buffer(&own, numbers, wgpu::BufferUsages::COPY_SRC);
    let (six, read) = (readable(&[1.0; 6]), |buffers: BufferMeasure| device.read_measure(&buffers).wait());
    assert_refused(
        read(BufferMeasure::new(&buffer(&own, &[1.0; 6], wgpu::BufferUsages::STORAGE), 3, 2)),
        "COPY_SRC",
    );
    assert_refused(read(BufferMeasure::new(&six, 4, 2)), "has 6 numbers");
    assert_refused(read(BufferMeasure::new(&six, usize::MAX, 2)), "has 6 numbers");
    assert_refused(read(BufferMeasure::new(&six, 0, 2)), "empty");
    assert_refused(read(BufferMeasure::new(&six, 2, 3).stride(2)), "stride");
    assert_refused(read(BufferMeasure::new(&six, 3, 2).weights(&readable(&[1.0; 2]))), "weights");
    assert_refused(read(BufferMeasure::new(&six, 2, 2).weights(&readable(&[1.0, -1.0]))), "weights");
    assert_refused(read(BufferMeasure::new(&readable(&[f64::NAN]), 1, 1)), "points");
    assert_refused(device.rows_in(&six, 2), "STORAGE");
    let rows = device.rows_in(&buffer(&own, &[1.0; 6], wgpu::BufferUsages::STORAGE), 2).unwrap();
    assert_refused(rows.write(&Rng(1).cloud(4, 1)), "has 6 numbers");
    assert_refused(rows.write(&Rng(1).cloud(1, 3)), "stride");
    let one = Measure::uniform([[0.0, 0.0]; 4]).unwrap();
    assert_refused(
        Sinkhorn::default().solve(&device, &Problem::new(&one, &one)).unwrap().write_gradient_a(&rows),
        "has 6 numbers",
    );
    assert_refused(device.vector_buffer(&[]), "empty");
    assert_refused(device.matrix_buffer(&Rng(1).cloud(2, 3), usize::MAX), "max_buffer_size");
    assert_refused(Device::cpu(Precision::F32).vector_buffer(&[1.0]), "from_wgpu");
    assert_eq!(read(BufferMeasure::new(&six, 3, 2)).unwrap().weights().len(), 3, "the device still works");
}

#[test]
fn a_gpu_under_the_required_limits_is_refused_by_name() {
    let enough = Device::required_limits();
    for (limits, name) in [
        (wgpu::Limits::downlevel_defaults(), "max_storage_buffers_per_shader_stage"),
        (
            wgpu::Limits { max_compute_invocations_per_workgroup: 32, ..enough.clone() },
            "max_compute_invocations_per_workgroup",
        ),
        (
            wgpu::Limits { max_compute_workgroup_storage_size: 1_024, ..enough },
            "max_compute_workgroup_storage_size",
        ),
    ] {
        let Some((raw, queue)) = application(limits) else { return };
        assert_refused(Device::from_wgpu(raw, queue), name);
    }
}

/// Spawns a solve that blocks until the test releases it. Returns the sender that releases it, a receiver of
/// its final status (which arrives even if the task is dropped), and the task.
fn held_solve() -> (mpsc::Sender<()>, mpsc::Receiver<Status>, Task<Status>) {
    let ((release, released), (report, reported)) = (mpsc::channel(), mpsc::channel());
    let task = Device::cpu(Precision::F32).spawn(move |device| {
        released.recv().unwrap();
        let status =
            Sinkhorn::default().solve(device, &problem(&Measure::uniform(Rng(1).cloud(50, 3))?))?.status();
        report.send(status).unwrap();
        Ok(status)
    });
    (release, reported, task)
}

#[test]
fn a_task_is_polled_without_blocking() {
    let (release, _reported, mut task) = held_solve();
    assert!(task.try_take().is_none());
    release.send(()).unwrap();
    let status = std::iter::repeat_with(|| task.try_take()).flatten().next();
    assert_eq!(status.unwrap().unwrap(), Status::Converged);
    assert!(task.try_take().is_none());
    assert!(matches!(task.wait(), Err(Error::InvalidInput { .. })), "the result is given once");
}

#[test]
fn cancelling_or_dropping_a_task_ends_its_solve() {
    let (release, _reported, task) = held_solve();
    task.cancel();
    release.send(()).unwrap();
    assert_eq!(task.wait().unwrap(), Status::Cancelled);

    let (release, reported, task) = held_solve();
    drop(task);
    release.send(()).unwrap();
    assert_eq!(reported.recv().unwrap(), Status::Cancelled);
}

#[test]
#[should_panic = "the application's own"]
fn a_panic_in_a_task_reaches_its_owner() {
    drop(Device::reference().spawn::<()>(|_| panic!("the application's own")).wait());
}
