function result = correctOnFrames(dm, grabFrame, varargin)
    % Correct with the microscope's own detector, as from ScanImage.
    %
    %   result = correctOnFrames(dm, @() grabOneFrame(hSI), 'mirrors', 'dm1', 'max_order', 4);
    %
    % grabFrame must start a new frame and return it, less the detector's offset: one from a
    % buffer was taken under an earlier shape. Further arguments are parameters of `correct`.
    started = dm.call('correct', 'sensor', 'external', varargin{:});
    job = started.job;
    % However this function ends, Ctrl-C included, no probe stays on the mirror.
    tidy = onCleanup(@() dm.call('cancel', 'job', job)); %#ok<NASGU>

    asked = dm.call('ask', 'job', job);
    while ~asked.done
        frame = double(grabFrame());
        dm.call('tell', 'job', job, 'probe', asked.probe, 'value', mean(frame(:)));
        asked = dm.call('ask', 'job', job);
    end
    result = dm.wait(job);
end
