<?php
session_start();
$visits = $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;

switch ($_GET['do'] ?? '') {
case 'login':
    session_regenerate_id(true);
    break;
case 'logout':
    session_destroy();
    setcookie(session_name(), '', 1, '/');
    break;
}
echo json_encode(['server' => $_SERVER['NAME'], 'visits' => $visits, 'id' => session_id()]);
