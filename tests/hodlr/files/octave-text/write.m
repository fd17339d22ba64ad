% Writes variables.txt: strings and containers first, then a variable of each numeric type.
note = "größe\n# name: fake\n# type: scalar\n1\n"; chars = ['ab'; 'cd']; cube = repmat("a", [1 2 2]);
s.A = [9 9]; s.inner.cell = {1, 'x', find([1 1])}; records(2).k = 1; c = {[1 2], 'a'; {5}, []};
handle = @(x) x + s.A;

A = [1.5 0 3; 0 5 -6]; Z = A + 1i * flipud(A); number = pi; z = 1 - 2i; flag = true; mask = A > 0;
integers = int32([1 -2 3; 4 5 6]); byte = uint8(200); singles = single(Z / 7);
global shared; shared = [1 2];
odd = 7:-2:0; tenths = 0:0.1:0.3; short = 0:0.1:0.29; found = find([1 0 1]);
D = eye(2, 3); DZ = diag([1i 2]); P = eye(3)(:, [2 3 1]);
S = sparse(A); SZ = sparse(Z); SB = S > 0; S0 = sparse(2, 3);

save_header_format_string("# Created by Octave");
save variables.txt note chars cube s records c handle A Z number z flag mask integers byte ...
  singles shared odd tenths short found D DZ P S SZ SB S0
